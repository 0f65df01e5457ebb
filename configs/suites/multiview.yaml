# The multi-view fit with one to eight views, on generated scenes in the poses of the CMU test subjects.
#   lightning-fit leaderboard runs/multiview-suite --suite multiview [data.root=PATH]
overrides: [data=cmu, data.split=test, data.max_samples=100]
models:
  - multiview method.scene.views=1
  - multiview method.scene.views=2
  - multiview method.scene.views=3
  - multiview method.scene.views=4
  - multiview method.scene.views=5
  - multiview method.scene.views=6
  - multiview method.scene.views=7
  - multiview method.scene.views=8
  - multiview method.scene.size=256
  - multiview method.scene.hidden=false
  - multiview method.scene.landmarks=sparse
