#!/bin/sh
# A shell in the sand, in 3D, from nine simulated circles. It takes about 13 minutes on one core, and 5 GB of disk
# in the working folder. Open volume/projections.png afterwards, or volume/volume.vtk in ParaView.
set -eu

rtsas simulate --preset circles --out circles
rtsas image circles/circle-1.h5 --size 3 3 --sub-apertures 24 --autofocus --out circle.h5
rtsas align circles/circle-?.h5 --autofocus --out aligned
rtsas tomography circles/circle-?.h5 --aligned aligned --out volume
