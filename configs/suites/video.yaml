# `fit video` on real recordings, against markers or triangulation, beside the results that OpenCap published.
#   lightning-fit leaderboard runs/video-suite --suite video recordings=FOLDER
# The walk and cameras 2 to 4 are the test. Settings were chosen on the squat and on camera 1.
inputs:
  recordings: The folder that holds opencap_walk, opencap_squat and pose2sim_balancing (see docs/results.md)
overrides: [data.root=<recordings>]
models:
  - score: videos clip=opencap_walk
  - score: videos clip=opencap_walk steps=0
  - score: videos clip=opencap_walk config.adapt.silhouette=0 config.adapt.motion=0
  - score: videos clip=opencap_walk detector=landmarks
  - score: videos clip=opencap_walk outside=true
  - score: videos clip=pose2sim_balancing cameras=cam02,cam03,cam04
  - score: videos clip=pose2sim_balancing cameras=cam02,cam03,cam04 steps=0
  - score: videos clip=pose2sim_balancing cameras=cam02,cam03,cam04 config.adapt.silhouette=0 config.adapt.motion=0
  - score: videos clip=pose2sim_balancing cameras=cam01
  - score: videos clip=opencap_squat
