up: z  # the axis that points up, such as -y, or a vector; it is turned to z
scale: 1.0  # metres for one unit of the coordinates
