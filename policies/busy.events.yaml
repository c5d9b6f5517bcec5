# For any topology: four minutes in which viewers come and go, and links fail and return.
events:
  - {churn: all, for: 240s, stay: 60s, away: 60s}
  - {failures: all, for: 240s, every: 30s, down: 20s}
