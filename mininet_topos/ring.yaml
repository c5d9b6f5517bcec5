# Four switches in a ring: every link between them has a way around.
hosts: [studio, h1, h2, h3]
links:
  - {between: [studio, s1], capacity: 50M}
  - {between: [s1, s2], capacity: 10M, delay: 1ms}
  - {between: [s2, s3], capacity: 10M, delay: 1ms}
  - {between: [s3, s4], capacity: 10M, delay: 1ms, cost: 2}
  - {between: [s4, s1], capacity: 10M, delay: 1ms}
  - {between: [s2, h1], capacity: 1.5M}
  - {between: [s3, h2], capacity: 4M}
  - {between: [s4, h3], capacity: 8M}
