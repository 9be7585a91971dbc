# Three thermometers of different makes in one room. Their noise and offsets are learned.
# For real ones, add `broker: mqtt://localhost:1883` and lengthen the period to their pace, such as 30s.
groups:
  living_room:
    period: 100ms
    sensors:
      shelf: {topic: zigbee2mqtt/shelf, value: temperature}
      desk: {topic: tele/desk/SENSOR, value: BME280.Temperature, time: Time}
      door: {topic: door/sensor/temperature/state}
