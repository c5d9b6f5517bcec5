# Switches route around a cut link by themselves, without waiting for the controller.
sessions:
  - name: tv
    source: studio
    layer_rates: [1M, 2M]
    protect: true
