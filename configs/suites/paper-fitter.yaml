# Choutas et al., "Learning to Fit Morphable Models": Tables 1, 2 and 7.
#   lightning-fit leaderboard runs/fitter --suite paper-fitter amass=DIR smplh=FILE 3dpw=DIR --dry-run
# The paper splits CMU, KIT and HDM05 as Dittadi et al. do, and has a face model of its own. These rows use AMASS's
# standard split, and the open face unless face=FILE gives FLAME. The initial regressor is iteration 0 of the curves.
inputs:
  amass: The folder of AMASS's subsets, in the SMPL+H release
  smplh: The neutral SMPL+H model file
  3dpw: The folder with 3DPW's sequenceFiles, and with the SMPL models and J_regressor_h36m.npy under smpl/
  face: {about: The FLAME model file, default: open}
models:
  - {train: "hmd-paper data.root=<amass> body=<smplh> 'name=Learned fitter, 5 iterations'", as: headset}
  - train: hmd-paper data.root=<amass> body=<smplh> method.visibility=half 'name=Learned fitter, 5 iterations'
    as: headset-half
  - hmd-lbfgs-gmm data=amass data.root=<amass> body=<smplh> method.metric_vertices=null 'name=L-BFGS, GMM prior'
  - hmd-lbfgs-temporal data=amass data.root=<amass> body=<smplh> method.metric_vertices=null
    'name=L-BFGS, GMM prior, temporal term'
  - hmd-lbfgs-vae data=amass data.root=<amass> body=<smplh> method.metric_vertices=null 'name=L-BFGS, VAE prior'
  - hmd-lbfgs-gmm data=amass data.root=<amass> body=<smplh> method.metric_vertices=null method.visibility=half
    'name=L-BFGS, GMM prior'
  - hmd-lbfgs-temporal data=amass data.root=<amass> body=<smplh> method.metric_vertices=null method.visibility=half
    'name=L-BFGS, GMM prior, temporal term'
  - hmd-lbfgs-vae data=amass data.root=<amass> body=<smplh> method.metric_vertices=null method.visibility=half
    'name=L-BFGS, VAE prior'

  - {train: keypoints-paper data.root=<amass> body=<smplh> evaluate=false, as: keypoints}
  - run:keypoints data=3dpw data.root=<3dpw> data.protocol=lgd 'name=Learned fitter'

  - {train: "face-paper body=<face> data.max_samples=2000 'name=Learned fitter'", as: face}
  - face-lm body=<face> data.max_samples=2000 name=Levenberg-Marquardt
