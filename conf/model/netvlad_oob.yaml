name: netvlad_oob
encoder: netvlad_oob
weights: null  # the authors' weights as MATLAB structs, such as hloc's Pitts30K_struct.mat
fine_tune: false  # train from conv5_1 up, and fit a new whitening
image_size: [400, 640]
reduced_decoding: null  # true loads large images faster, and changes descriptors slightly
