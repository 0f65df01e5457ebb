# The paper's table and loss ablation on generated clips. The pretrained row is `surface_pretrained_mm` and its kin.
#   lightning-fit leaderboard runs/mocap-suite --suite mocap [data.root=PATH]
overrides: [data.split=test]
models:
  - mocap
  - mocap method.adapt.silhouette=0 method.adapt.motion=0
  - mocap method.adapt.motion=0
  - mocap method.adapt.silhouette=0
  - mocap-direct
  - mocap-direct method.start=rotation
  - mocap-direct method.start=rotation-translation
  - mocap-keypoints
