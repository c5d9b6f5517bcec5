# The network behind Table 1 of Yang, Kim and Lam, in units of 10 Mb/s. With the events of the same
# name and no headroom, the isolated rates are 9, 3.33 and 1 Mb/s.
hosts: [source, r1, r2, r3, a, b1, b2, c1, c2, c3, d1, d2, d3]
links:
  - {between: [source, s0], capacity: 100M}
  - {between: [s0, s1], capacity: 9M}
  - {between: [s1, s2], capacity: 10M}
  - {between: [s2, s3], capacity: 10M}
  - {between: [s1, r1], capacity: 100M}
  - {between: [s2, r2], capacity: 100M}
  - {between: [s3, r3], capacity: 100M}
  - {between: [s1, a], capacity: 100M}
  - {between: [s2, b1], capacity: 100M}
  - {between: [s2, b2], capacity: 100M}
  - {between: [s2, c1], capacity: 100M}
  - {between: [s2, c2], capacity: 100M}
  - {between: [s2, c3], capacity: 100M}
  - {between: [s3, d1], capacity: 100M}
  - {between: [s3, d2], capacity: 100M}
  - {between: [s3, d3], capacity: 100M}
