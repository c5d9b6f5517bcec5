# An encoder with three fixed layers. Stock programs can send and receive these groups.
sessions:
  - name: tv
    source: studio
    group: 239.10.0.1
    layer_rates: [1M, 2M, 4M]
