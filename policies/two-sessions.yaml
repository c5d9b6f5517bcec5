# For the campus topology: two streams share the links by prices, and the lecture counts double.
sharing: prices
sessions:
  - {name: lecture, source: studio, layer_rates: [500k, 500k, 1M, 2M], utility: log, weight: 2}
  - {name: sports, source: studio, layer_rates: [500k, 500k, 1M, 2M], utility: log}
