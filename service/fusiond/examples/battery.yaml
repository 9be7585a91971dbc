# A cell's state of charge, from its current and its voltage. The voltage says little in the middle of the curve,
# and the capacity is known only roughly, so it is learned.
groups:
  battery:
    period: 100ms
    model:
      parameters: {Ah: {mean: 2.5, std: 0.2}, R0: 0.02}
      tables:
        ocv: [[0, 3.0], [0.05, 3.4], [0.2, 3.6], [0.5, 3.72], [0.8, 3.98], [1, 4.2]]
      inputs:
        I: {topic: bms/cell, value: current, std: 0.05, range: [-20, 20]}
      states:
        soc: {rate: -I / (3600 * Ah), start: {mean: 0.6, std: 0.15}, range: [0, 1], drift: 1.0e-5}
    sensors:
      cell: {topic: bms/cell, value: voltage, reads: ocv(soc) - R0 * I, std: 0.005, unit: V}
    derived:
      Wh: soc * Ah * 3.7
