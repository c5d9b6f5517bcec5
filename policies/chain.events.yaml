# For the chain topology: two unicast flows on its second link, and nine on its third.
events:
  - {at: 0s, join: [r1, r2, r3]}
  - {at: 0s, traffic: [a, b1], rate: 3.34M}
  - {at: 0s, traffic: [a, b2], rate: 3.34M}
  - {at: 0s, traffic: [c1, d1], rate: 1M}
  - {at: 0s, traffic: [c1, d2], rate: 1M}
  - {at: 0s, traffic: [c1, d3], rate: 1M}
  - {at: 0s, traffic: [c2, d1], rate: 1M}
  - {at: 0s, traffic: [c2, d2], rate: 1M}
  - {at: 0s, traffic: [c2, d3], rate: 1M}
  - {at: 0s, traffic: [c3, d1], rate: 1M}
  - {at: 0s, traffic: [c3, d2], rate: 1M}
  - {at: 0s, traffic: [c3, d3], rate: 1M}
