# A rover that is jostled about its station: the state is its position east and north, in metres.
# Three radio beacons locate it, each well in one direction and poorly across it, over bad links.
groups:
  rover:
    period: 50ms
    max_delay: 3
    fusion: matrix
    output: {unit: m}
    model:
      transition: [[0.97, 0.05], [-0.05, 0.97]]
      process_noise: [[0.02, 0], [0, 0.02]]
      initial: {mean: [0, 0], covariance: [[0.25, 0], [0, 0.25]]}
    sensors:
      east:
        observation: [[1, 0], [0, 1]]
        noise: [[0.02, 0], [0, 2]]
        link: {delay: [0.6, 0.15, 0.05], duplicate: 0.05}
      north:
        observation: [[1, 0], [0, 1]]
        noise: [[2, 0], [0, 0.02]]
        link: {delay: [0.6, 0.1, 0.05, 0.05], burst: 3}
      corner:
        observation: [[1, 0], [0, 1]]
        noise: [[1.01, 0.99], [0.99, 1.01]]
        link: {delay: [0.4, 0.2, 0.1], duplicate: 0.1}
