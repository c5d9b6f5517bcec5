# No path to h1 carries two 1 Mb/s layers, but LVMSR sends them by different ones.
# Try it with --layer-rates 1M,1M.
hosts: [studio, h1]
links:
  - {between: [studio, s1], capacity: 10M}
  - {between: [s1, s2], capacity: 1.2M, delay: 1ms}
  - {between: [s2, s4], capacity: 1.2M, delay: 1ms}
  - {between: [s1, s3], capacity: 1.2M, delay: 3ms, cost: 2}
  - {between: [s3, s4], capacity: 1.2M, delay: 3ms, cost: 2}
  - {between: [s4, h1], capacity: 10M}
