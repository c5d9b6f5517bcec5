# For any topology: five minutes in which viewers come and go, and links fail and return.
events:
  - {churn: all, for: 300s, stay: 60s, away: 60s}
  - {failures: all, for: 300s, every: 30s, down: 20s}
