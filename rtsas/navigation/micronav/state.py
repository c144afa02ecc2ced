"""The layout of the Kalman filter's state vector. Vectors of three are north, east and down.

Between pings the path is a cubic whose jerk is a Gauss-Markov process, so position, velocity and acceleration stay
continuous through the listening time. The earlier ping's motion and the last few steps are kept in the state
(stochastic cloning): echoes measure the difference between two pings, and later pings then smooth earlier steps.
"""

import numpy as np

from rtsas.kernels.typed import Floats2D, typed_kernel

STEPS_KEPT = 4  # the lag of the smoother, in pings

POSITION = slice(0, 3)
HORIZONTAL = slice(0, 2)
DOWN = slice(2, 3)
VELOCITY = slice(3, 6)
ACCELERATION = slice(6, 9)
JERK = slice(9, 12)
RATES = slice(VELOCITY.start, JERK.stop)
EARLIER_RATES = slice(12, 21)  # the same at the earlier ping
STEP = slice(21, 24)  # the displacement since the earlier ping
STEPS = slice(21, 21 + 3 * STEPS_KEPT)  # latest first
DVL_ERRORS = slice(STEPS.stop, STEPS.stop + 3)  # scale, and misalignment in pitch and yaw
ATTITUDE_BIAS = slice(DVL_ERRORS.stop, DVL_ERRORS.stop + 3)  # roll, pitch, heading, in the sensor's sigmas
WAVE = slice(ATTITUDE_BIAS.stop, ATTITUDE_BIAS.stop + 2)  # the waves' pressure on the depth gauge, and its quadrature
STAMP_ERROR = WAVE.stop  # the time of transmission, less the ping's stamp
# Errors in the echoes' measurement model, which is linearised about zero for these.
MOUNTING = slice(STAMP_ERROR + 1, STAMP_ERROR + 4)  # roll, pitch, yaw: starboard side against port
SOUND_SPEED = slice(MOUNTING.stop, MOUNTING.stop + 1)  # in the stated sigmas
SURGE_BIAS = slice(SOUND_SPEED.stop, SOUND_SPEED.stop + 2)  # constant and transient, in units of `Surge.bias_m`
CALIBRATION = slice(MOUNTING.start, SURGE_BIAS.stop)
SIZE = CALIBRATION.stop

#: (12, SIZE) selects the step, and the changes of velocity, acceleration and jerk, from the earlier ping to this one.
MOTION_CHANGE = np.zeros((12, SIZE))
MOTION_CHANGE[:3, STEP] = np.eye(3)
MOTION_CHANGE[3:, RATES] = np.eye(9)
MOTION_CHANGE[3:, EARLIER_RATES] = -np.eye(9)


@typed_kernel
def per_axis(matrix: Floats2D) -> Floats2D:
    """Apply (I, J) to north, east and down alike: its (3 I, 3 J) Kronecker product with the identity."""
    out = np.zeros((3 * len(matrix), 3 * matrix.shape[1]))
    for i in range(len(out)):
        for j in range(matrix.shape[1]):
            out[i, 3 * j + i % 3] = matrix[i // 3, j]
    return out
