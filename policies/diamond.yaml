# For the diamond topology: two sessions, which can each have one of its paths.
sessions:
  - {name: news, source: studio}
  - {name: sports, source: studio}
