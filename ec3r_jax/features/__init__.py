"""Images to keypoints that keep their identity from frame to frame."""
