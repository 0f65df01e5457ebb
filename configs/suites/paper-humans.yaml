# Hewitt et al., "Procedural Humans for Computer Vision". The paper has no table, so there are no figures to quote.
#   lightning-fit leaderboard runs/humans --suite paper-humans amass=DIR --dry-run
# These rows score its two stages: the landmark networks, which need `data download blender`, and the multi-view fit.
inputs:
  amass: The folder of AMASS's subsets
models:
  - train: landmarks-paper 'name=Dense landmarks'
    as: landmarks
    dry_run: {overrides: [data.people=2], data: 4200}
  - multiview-paper data.root=<amass> 'name=Three views'
