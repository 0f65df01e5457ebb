# The shipped NPM with and without its encoders, and the skinned body, on clothed people in CMU test motion.
#   lightning-fit leaderboard runs/npm-suite --suite npm [data.root=PATH]
overrides: [data.motion=cmu, data.split=test]
models:
  - npm
  - npm method.fit.shape_encoder=false
  - npm method.fit.pose_encoder=false
  - npm method.fit.shape_encoder=false method.fit.pose_encoder=false
  - depth-skinned
