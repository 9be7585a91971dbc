# A feed is split between a heater and its bypass, and joined again. Six meters and four balances reconcile the
# flows. A fault in one of the four inner meters is named. One in the feed's or the product's looks like a leak.
groups:
  flows:
    period: 100ms
    model:
      states:
        feed: {start: {mean: 100, std: 10}, drift: 0.5, unit: m³/h}
        hot: {start: {mean: 64, std: 10}, drift: 0.5, unit: m³/h}
        bypass: {start: {mean: 36, std: 10}, drift: 0.5, unit: m³/h}
        heated: {start: {mean: 64, std: 10}, drift: 0.5, unit: m³/h}
        valve: {start: {mean: 36, std: 10}, drift: 0.5, unit: m³/h}
        product: {start: {mean: 100, std: 10}, drift: 0.5, unit: m³/h}
      balances:
        - feed = hot + bypass
        - hot = heated
        - bypass = valve
        - heated + valve = product
    sensors:
      feed_meter: {reads: feed, std: 1.5}
      hot_meter: {reads: hot, std: 1}
      bypass_meter: {reads: bypass, std: 0.6}
      heated_meter: {reads: heated, std: 1}
      valve_meter: {reads: valve, std: 0.6}
      product_meter: {reads: product, std: 1.5}
    derived:
      bypassed: 100 * bypass / feed
