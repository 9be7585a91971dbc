# A forklift in a hall of 30 m by 18 m. Six UWB anchors read its distance, and only their places are stated.
# Their noise and offsets are learned. In the demo, a load now and then blocks the path to one of them.
groups:
  forklift:
    period: 100ms
    sensors:
      dock: {distance_from: [0, 0]}
      gate: {distance_from: [15, 0]}
      office: {distance_from: [30, 0]}
      cold_store: {distance_from: [30, 18]}
      racks: {distance_from: [15, 18]}
      charger: {distance_from: [0, 18]}
