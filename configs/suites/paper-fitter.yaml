# Choutas et al., "Learning to Fit Morphable Models": Tables 1, 2 and 7.
#   lightning-fit leaderboard runs/fitter --suite paper-fitter amass=DIR smplh=DIR 3dpw=DIR --dry-run
# The paper names its AMASS subsets but not their split, so that is ours. Its face model is not public: these rows use
# the open one, unless face=FILE gives FLAME. The initial regressor is iteration 0 of the curves.
inputs:
  amass: The folder of AMASS's subsets, in the SMPL+H release
  smplh: The folder with neutral/, male/ and female/model.npz of SMPL+H
  3dpw: The folder with 3DPW's sequenceFiles, and with the SMPL models and J_regressor_h36m.npy under smpl/
  face: {about: The FLAME model file, default: open}
models:
  - train: hmd-paper 'name=Learned fitter, 5 iterations'
    as: headset
    overrides: &headset
      - data=amass
      - data.root=<amass>
      - data.protocol=fitter
      - data.shapes=recorded
      - data.gendered.male=<smplh>/male/model.npz
      - data.gendered.female=<smplh>/female/model.npz
      - body=<smplh>/neutral/model.npz
      - method.metric_vertices=null
  - {eval: "hmd-lbfgs-gmm 'name=L-BFGS, GMM prior'", overrides: *headset}
  - {eval: "hmd-lbfgs-temporal 'name=L-BFGS, GMM prior, temporal term'", overrides: *headset}
  - {eval: "hmd-lbfgs-vae 'name=L-BFGS, VAE prior'", overrides: *headset}

  - {train: "hmd-paper method.visibility=half 'name=Learned fitter, 5 iterations'", as: half, overrides: *headset}
  - {eval: "hmd-lbfgs-gmm method.visibility=half 'name=L-BFGS, GMM prior'", overrides: *headset}
  - {eval: "hmd-lbfgs-temporal method.visibility=half 'name=L-BFGS, GMM prior, temporal term'", overrides: *headset}
  - {eval: "hmd-lbfgs-vae method.visibility=half 'name=L-BFGS, VAE prior'", overrides: *headset}

  - {train: keypoints-paper data.root=<amass> body=<smplh>/neutral/model.npz evaluate=false, as: keypoints}
  - run:keypoints data=3dpw data.root=<3dpw> data.protocol=lgd 'name=Learned fitter'

  - {train: "face-paper body=<face> data.max_samples=2000 'name=Learned fitter'", as: face}
  - face-lm body=<face> data.max_samples=2000 name=Levenberg-Marquardt
