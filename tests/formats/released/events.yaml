events:
  - {at: 0s, join: h1, session: tv}
  - {at: 1s, join: h2, session: tv}
  - {at: 6s, fail: dorm}
  - {at: 7s, restore: [s2, h2]}
  - {at: 8s, link: [s1, s2], capacity: 4M}
