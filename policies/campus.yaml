# One stream from the studio. The controller chooses up to four layer rates to suit the audience.
sessions:
  - name: tv
    source: studio
    layers: 4
    max_delay: 50ms
