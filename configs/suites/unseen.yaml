# The headset models on motion from other laboratories, which no shipped model was trained or tuned on.
#   lightning-fit leaderboard runs/unseen --suite unseen data.root=MOTION
# MOTION holds hdm05/ and crafts/. Only crafts has recorded fingers.
overrides: [data=corpus, data.split=test]
models:
  - hmd data.include=[hdm05] "data.exclude=['*liedown*']"
  - hmd-temporal data.include=[hdm05] "data.exclude=['*liedown*']"
  - hmd-sequence data.include=[hdm05] "data.exclude=['*liedown*']"
  - hmd "data.include=['hdm05/*liedown*']"
  - hmd-temporal "data.include=['hdm05/*liedown*']"
  - hmd-sequence "data.include=['hdm05/*liedown*']"
  - hmd data.include=[crafts] data.random_hands=false
  - hmd-temporal data.include=[crafts] data.random_hands=false
  - hmd-sequence data.include=[crafts] data.random_hands=false
