# Two disjoint 10M paths lead from the studio to h1.
# Try it with --policy diamond, or with --layers 2 --multipath.
hosts: [studio, h1]
links:
  - {between: [studio, s1], capacity: 30M}
  - {between: [s1, s2], capacity: 10M}
  - {between: [s2, s4], capacity: 10M}
  - {between: [s1, s3], capacity: 10M}
  - {between: [s3, s4], capacity: 10M}
  - {between: [s4, h1], capacity: 30M}
