# One-way links of 2 Mb/s. With coding at `merge` each receiver gets twice that; routing, 1.5 times.
hosts: [source, left, right]
links:
  - {between: [source, top], capacity: 20M}
  - {between: [top, west], capacity: [2M, 0]}
  - {between: [top, east], capacity: [2M, 0]}
  - {between: [west, merge], capacity: [2M, 0]}
  - {between: [east, merge], capacity: [2M, 0]}
  - {between: [merge, split], capacity: [2M, 0]}
  - {between: [west, southwest], capacity: [2M, 0]}
  - {between: [east, southeast], capacity: [2M, 0]}
  - {between: [split, southwest], capacity: [2M, 0]}
  - {between: [split, southeast], capacity: [2M, 0]}
  - {between: [southwest, left], capacity: 20M}
  - {between: [southeast, right], capacity: 20M}
