# Palafox et al., "NPMs: Neural Parametric Models for 3D Deformable Shapes": Table 1.
#   lightning-fit leaderboard runs/npm --suite paper-npm cape=DIR deforming4d=DIR amass=DIR smplh=DIR --dry-run
# The last row is this project's skinned baseline. IP-Net, OFlow and the paper's OpenPose baseline are only quoted.
inputs:
  cape: CAPE's cape_release folder
  deforming4d: The folder of DeformingThings4D
  amass: The folder of AMASS's subsets, in the SMPL+H release
  smplh: The folder with neutral/, male/ and female/model.npz of SMPL+H
overrides: [data=cape, data.root=<cape>, body=<smplh>/neutral/model.npz]
models:
  - train: npm-paper name=NPM data.deforming4d=<deforming4d> data.amass=<amass>
      data.gendered.male=<smplh>/male/model.npz data.gendered.female=<smplh>/female/model.npz
    as: npm
    dry_run: {overrides: [data.stride=120, method.fit.adam.passes=5], data: 20, evaluation: 100}
  - eval: run:npm method.fit.shape_encoder=false 'name=NPM without the shape encoder'
    dry_run: &briefly {overrides: [method.fit.adam.passes=5], evaluation: 2000}
  - {eval: "run:npm method.fit.pose_encoder=false 'name=NPM without the pose encoder'", dry_run: *briefly}
  - eval: run:npm method.fit.shape_encoder=false method.fit.pose_encoder=false 'name=NPM without either encoder'
    dry_run: *briefly
  - depth-skinned name=depth-skinned
