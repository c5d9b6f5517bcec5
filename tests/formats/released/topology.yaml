hosts: [studio, h1, h2]
links:
  - {between: [studio, s1], capacity: 100M}
  - {between: [s1, s2], capacity: 10M, delay: 5ms, cost: 2}
  - {between: [s2, h1], capacity: [8M, 1M]}
  - {between: [s2, h2], capacity: 1.5 Mbit/s, id: dorm}
