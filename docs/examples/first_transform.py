import numpy as np

import parswsh

t = parswsh.Transform(lmax="17/2", spin="1/2")
f = 2 * parswsh.harmonic("1/2", "3/2", "-1/2", t.theta[:, None], t.phi)
a = t.forward(f)

print(a[parswsh.mode_index("3/2", "-1/2")].real)  # 2, and every other coefficient is 0
print(np.abs(t.backward(a) - f).max())  # round-off
