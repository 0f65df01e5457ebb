# What a user gets: recorded motion is written as the file that a device would give, and the fit's export is scored.
#   lightning-fit leaderboard runs/files-suite --suite files [data.root=PATH] [data.split=val]
models:
  - score: files kind=truth
  - score: files kind=hmd
  - score: files kind=keypoints
  - score: files kind=multiview
  - score: files kind=multiview-late
  - score: files kind=hmd+camera
