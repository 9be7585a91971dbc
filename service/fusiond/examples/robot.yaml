# A robot with wheels and a gyro. Three radio anchors give distances, and a camera sees a beacon.
# The gyro's bias is estimated with the position and the heading.
groups:
  robot:
    period: 100ms
    model:
      inputs:
        v: {topic: robot/wheels, value: speed, std: 0.05, range: [-0.2, 1.2]}
        w: {topic: robot/gyro, value: rate, std: 0.02, range: [-0.2, 0.9]}
      states:
        x: {rate: v * cos(heading), start: {mean: 0, std: 1}, drift: 0.005, unit: m}
        y: {rate: v * sin(heading), start: {mean: 0, std: 1}, drift: 0.005, unit: m}
        heading: {rate: w - bias, start: {mean: 0, std: 0.3}, angle: rad}
        bias: {start: {mean: 0, std: 0.02}, drift: 1.0e-4, unit: rad/s}
    sensors:
      door: {distance_from: [-40, -40], std: 0.15, link: {every: 2}}
      dock: {distance_from: [40, -40], std: 0.15, link: {every: 3, delay: [0.7, 0.2]}}
      mast: {distance_from: [0, 50], std: 0.15, link: {every: 2}}
      camera: {reads: "atan2(60 - y, -x) - heading", angle: rad, std: 0.05, link: {every: 5}}
    derived:
      from_dock: hypot(x - 40, y + 40)
