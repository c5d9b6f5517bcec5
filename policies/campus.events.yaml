# The demo: fast receivers come first, slower ones pull new layers in, and one leaves.
events:
  - {at: 0s, join: [lab1, library]}
  - {at: 2s, join: [office1, office2]}
  - {at: 4s, join: [dorm1, dorm2]}
  - {at: 6s, join: [gate, lab2]}
  - {at: 8s, leave: dorm2}
