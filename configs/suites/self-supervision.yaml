# What masks and flow add to a real detector's keypoints, on generated clips, with as many steps as `fit video` takes.
#   lightning-fit leaderboard runs/self-supervision --suite self-supervision [data.root=PATH]
overrides: [data=detected-clips, data.clip_renderer=embree, data.split=test, method.adapt.steps=60]
models:
  - mocap
  - mocap method.adapt.silhouette=0 method.adapt.motion=0
