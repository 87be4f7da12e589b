from parswsh.harmonics.modes import mode_count, mode_index
from parswsh.harmonics.transform import Transform
from parswsh.harmonics.wigner import harmonic, wigner_delta
