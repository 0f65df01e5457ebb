# hmd-temporal against AvatarPoser, each trained from scratch on the open corpus for the same time, with three seeds.
#   lightning-fit leaderboard runs/rival --suite rival motion=DIR manifest=data/corpus.yaml --baseline avatarposer
# A step of either takes the same time on a CPU. Each has the best settings of six trials of its file in sweeps/.
inputs:
  motion: The folder of the open corpus, with cmu/ and motion/
  manifest: The corpus's manifest
models:
  - train: hmd-temporal seed=0,1,2 name=hmd-temporal optim.lr=1.7e-3 optim.weight_decay=0.03 method.augment.posture=0.05
    as: ours
    overrides: &training
      - data=corpus
      - data.root=<motion>
      - data.manifest=<manifest>
      - data.reclining=0.06
      - data.prefetch=false
      - optim.warmup_steps=50
      - trainer.max_steps=1600
      - trainer.limit_val_batches=0
      - evaluate=false
  - {train: "avatarposer seed=0,1,2 name=avatarposer", as: theirs, overrides: *training}
  - {eval: "run:ours", overrides: &cmu [data=cmu, data.root=<motion>/cmu]}
  - {eval: "run:theirs", overrides: *cmu}
  - eval: run:ours
    overrides: &upright [data.root=<motion>/motion, data.manifest=null, "data.include=[hdm05]", "data.exclude=['*liedown*']"]
  - {eval: "run:theirs", overrides: *upright}
  - eval: run:ours
    overrides: &lying [data.root=<motion>/motion, data.manifest=null, "data.include=['hdm05/*liedown*']"]
  - {eval: "run:theirs", overrides: *lying}
