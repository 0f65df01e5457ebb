# Tung et al., "Self-supervised Learning of Motion Capture": Table 1.
#   lightning-fit leaderboard runs/mocap --suite paper-mocap surreal=DIR smpl=FILE --dry-run
# Adapting to every test clip would take months, so all rows score the same evenly spread 64 clips.
inputs:
  surreal: The folder with SURREAL's cmu/, and with the male and female SMPL models under smpl/
  smpl: The neutral SMPL model file
overrides: [data=surreal, data.root=<surreal>, body=<smpl>, data.max_samples=6400]
models:
  - train: mocap-paper 'name=Pretrained and self-supervised'
    as: mocap
    dry_run: {overrides: [method.adapt.steps=10], evaluation: 100}
  - run:mocap method.adapt.steps=0 name=Pretrained
  - mocap-direct method.betas=10 name=Optimisation
  - mocap-direct method.betas=10 method.start=rotation 'name=Optimisation from the true rotation'
  - mocap-direct method.betas=10 method.start=rotation-translation 'name=Optimisation from the true rotation and translation'
