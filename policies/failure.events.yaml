# For the campus topology: a core link fails and returns, and another one narrows.
events:
  - {at: 0s, join: [lab1, library, office1, dorm1, gate]}
  - {at: 3s, fail: [media, north]}
  - {at: 6s, restore: [media, north]}
  - {at: 9s, link: [north, library], capacity: 3M}
