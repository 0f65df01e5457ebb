# Figures as the papers print them. Each table is shown when a result of its task is on the leaderboard.
# On a board whose protocol has the values under `beside`, rows with the same name are printed beside these.
Head and hands, both hands always visible:
  task: hmd
  source: &fitter-table-2 Choutas, Bogo, Shen and Valentin, "Learning to Fit Morphable Models", Table 2
  protocol: &simulated SMPL+H fitted to headset signals simulated from the paper's own test split of motion capture.
  beside: {amass: fitter, visibility: full}
  columns: &hmd-columns [mpjpe_mm, v2v_mm, v2v_head_mm, v2v_left_hand_mm, v2v_right_hand_mm, grpe_mm]
  rows:
    Learned fitter, 5 iterations: [18.1, 26.1, 2.2, 3.0, 3.3, 12.5]
    Its initial regressor: [38.9, 44.2, 19.1, 27.8, 25.9, 16.1]
    Dittadi et al.: [43.3, null, null, null, null, null]
    L-BFGS, GMM prior, temporal term: [49.4, 72.6, 2.9, 3.3, 3.1, 70.7]
    L-BFGS, GMM prior: [49.7, 73.1, 2.9, 3.2, 3.0, 70.8]
    L-BFGS, VAE prior: [52.6, 76.1, 3.9, 5.3, 4.7, 63.6]

Head and hands, half-space visibility:
  task: hmd
  source: *fitter-table-2
  protocol: *simulated
  beside: {amass: fitter, visibility: half}
  columns: *hmd-columns
  rows:
    Learned fitter, 5 iterations: [62.1, 49.9, 3.2, 3.1, 3.7, 15.5]
    Its initial regressor: [84.9, 69.7, 22.7, 32.1, 29.9, 20.1]
    L-BFGS, GMM prior, temporal term: [132.1, 113.3, 3.4, 6.8, 6.5, 73.5]
    L-BFGS, GMM prior: [137.26, 116.2, 3.4, 5.6, 5.3, 74.0]
    L-BFGS, VAE prior: [140.5, 119.3, 4.1, 8.7, 7.6, 66.7]

2D keypoints on 3DPW:
  task: keypoints
  source: Choutas, Bogo, Shen and Valentin, "Learning to Fit Morphable Models", Table 1
  protocol: SMPL on 3DPW. Only the methods whose sole input is 2D keypoints are quoted.
  beside: {data: 3dpw}
  columns: [pa_mpjpe_mm]
  rows:
    Learned fitter: [52.2]
    LGD with the learned fitter's update rule: [53.9]
    LGD: [55.9]
    SCOPE: [68.0]
    SMPLify: [106.1]

Faces from dense 2D landmarks:
  task: face
  source: Choutas, Bogo, Shen and Valentin, "Learning to Fit Morphable Models", Table 7
  protocol: The paper's own face model and synthetic faces. Errors are over the face's vertices.
  beside: {data: faces}
  columns: [v2v_mm, pa_v2v_mm]
  rows:
    Learned fitter: [7.9, 3.5]
    Levenberg-Marquardt: [34.4, 3.7]

Mesh reconstruction from a body embedding:
  task: mesh embedding
  source: >-
    Jiang, Zhang, Cai and Zheng, "Disentangled Human Body Embedding Based on Deep Hierarchical Neural Network", Table 2
  protocol: 160 neutral and 160 posed meshes, held out at random from the paper's own data set.
  beside: {motion: amass}
  columns: [neutral_med_mm, med_mm]
  rows:
    Hierarchical embedding: [4.67, 2.75]
    Baseline: [4.99, 3.19]
    meshVAE: [5.26, 3.13]

Clothed people from one depth camera:
  task: depth
  source: >-
    Palafox, Božič, Thies, Nießner and Dai, "NPMs: Neural Parametric Models for 3D Deformable Shapes", Table 1
  protocol: Depth rendered from the real scans of four CAPE sequences.
  beside: {data: cape}
  columns: [iou, chamfer_l2, epe]
  rows:
    NPM: [0.83, 2.2e-5, 0.0074]
    NPM without the shape encoder: [0.83, 2.3e-5, 0.0077]
    IP-Net: [0.82, 3.4e-5, 0.0252]
    NPM without the pose encoder: [0.78, 1.74e-4, 0.0361]
    NPM without either encoder: [0.77, 1.85e-4, 0.0365]
    OpenPose and SMPL: [0.68, 2.43e-4, 0.0282]
    OFlow, on 17 frames at a time: [0.55, 7.55e-4, 0.0265]

One video on SURREAL:
  task: video
  source: Tung, Tung, Yumer and Fragkiadaki, "Self-supervised Learning of Motion Capture", Table 1
  protocol: SMPL on SURREAL's test clips, with true keypoints and masks.
  beside: {data: surreal}
  columns: [surface_mm, mpjpe_mm, reconstruction_mm]
  rows:
    Pretrained and self-supervised: [74.5, 64.4, 203.9]
    Pretrained: [119.4, 101.6, 351.3]
    Optimisation from the true rotation and translation: [272.8, 206.6, 205.5]
    Optimisation from the true rotation: [301.1, 222.0, 294.9]
    Optimisation: [346.5, 532.8, 1320.1]
