method: none  # the answer is the pose of the retrieved map frame
