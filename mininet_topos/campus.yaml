# Seven switches in loops, and eight receivers behind four different bottlenecks.
hosts: [studio, lab1, lab2, library, office1, office2, dorm1, dorm2, gate]
links:
  - {between: [studio, media], capacity: 50M}
  - {between: [media, north], capacity: 20M, delay: 1ms}
  - {between: [media, south], capacity: 20M, delay: 1ms}
  - {between: [north, south], capacity: 20M, delay: 2ms}
  - {between: [north, science], capacity: 8M, delay: 1ms}
  - {between: [north, arts], capacity: 4M, delay: 2ms}
  - {between: [south, arts], capacity: 4M, delay: 3ms, cost: 2}
  - {between: [south, halls], capacity: 2M, delay: 4ms}
  - {between: [science, arts], capacity: 8M, delay: 1ms, cost: 3}
  - {between: [arts, town], capacity: 2M, delay: 6ms, cost: 2}
  - {between: [halls, town], capacity: 2M, delay: 5ms}
  - {between: [science, lab1], capacity: 20M}
  - {between: [science, lab2], capacity: 20M}
  - {between: [north, library], capacity: 8M}
  - {between: [arts, office1], capacity: 4M}
  - {between: [arts, office2], capacity: 4M}
  - {between: [halls, dorm1], capacity: 10M}
  - {between: [halls, dorm2], capacity: 10M}
  - {between: [town, gate], capacity: 1M}
