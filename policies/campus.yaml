# One stream from the studio. The controller chooses up to three layer rates to suit the audience.
sessions:
  - name: tv
    source: studio
    layers: 3
    max_delay: 50ms
