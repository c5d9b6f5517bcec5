headroom: 0.05
sharing: max-min
sessions:
  - name: tv
    source: studio
    group: 239.10.0.1
    layers: 3
    max_rate: 20M
    max_delay: 110ms
    utility: fairness
    loss_tolerance: 0
    mode: layered
    partition: exact
    routing: steiner
    receivers:
      h2: {weight: 2, max_rate: 1M, max_layers: 2, max_delay: 50ms, loss_tolerance: 0}
