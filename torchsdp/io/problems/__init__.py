"""The files of problems other than graphs: SDPs, QUBOs, pose graphs, keypoint matches and transport tables."""
