# Ma, Yang and Sun 2023, example 1: a radar whose gains drift at random. It has no steady state.
# The state is [range, rate, manoeuvre, bearing, rate, manoeuvre]; b sees only range, and c only bearing.
# The correlations are e^(-1/5) and 0.9 e^(-1/5): the print has e^(+1/5), which diverges.
# The paper states no initial covariance; these are this project's choice.
groups:
  radar:
    period: 1
    model:
      transition:
        - [1, 1, 0, 0, 0, 0]
        - [0, 1, 1, 0, 0, 0]
        - [0, 0, 0.4, 0, 0, 0]
        - [0, 0, 0, 1, 1, 0]
        - [0, 0, 0, 0, 1, 1]
        - [0, 0, 0, 0, 0, 0.5]
      noise_input: [[0, 0], [0, 0], [1, 0], [0, 0], [0, 0], [0, 1]]
      process_noise: [[1178.7778, 0], [0, 1.1e-8]]
      initial:
        mean: [100, 400, 0, 1, 1.07e-3, 0]
        covariance:
          - [1.0e+4, 0, 0, 0, 0, 0]
          - [0, 100, 0, 0, 0, 0]
          - [0, 0, 1178.7778, 0, 0, 0]
          - [0, 0, 0, 1.0e-4, 0, 0]
          - [0, 0, 0, 0, 1.0e-8, 0]
          - [0, 0, 0, 0, 0, 1.1e-8]
    sensors:
      a:
        observation: [[1, 0, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0]]
        noise: [[1.0e+6, 0], [0, 1.0e-4]]
        multiplicative:
          observation: [[1, 0, 0, 0, 0, 0], [0, 0, 0, 1, 0, 0]]
          correlation: 0.81873075
          variance: 8.2419988e-4
      b:
        observation: [[1, 0, 0, 0, 0, 0]]
        noise: 8.1e+5
        multiplicative: {observation: [[1, 0, 0, 0, 0, 0]], correlation: 0.81873075, variance: 8.2419988e-4}
      c:
        observation: [[0, 0, 0, 1, 0, 0]]
        noise: 1.0e-4
        multiplicative: {observation: [[0, 0, 0, 1, 0, 0]], correlation: 0.73685768, variance: 5.2748793e-4}
