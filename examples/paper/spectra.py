"""The paper's spectral analysis, on dense matrices of a small scan."""

import astra
import numpy as np
import scipy.linalg

import astra_wmg

PUBLISHED = {"W^T W": 8.68e4, "TG(1,1)": 4.52e4, "WTG, multiplicative": 3.42e2}
PUBLISHED_SIRT = {2: 0.52, 3: 0.52, 4: 0.66, 5: 0.70, 10: 0.80, 20: 0.86, 50: 0.92, 800: 0.98}


class Analysis:
    """The paper has 40 x 40 pixels and 100 angles. Its figures come from the `line` kernel."""

    def __init__(self, size=40, kernel="line"):
        angles = np.linspace(0, np.pi, size * 5 // 2, endpoint=False)
        geometry = (
            astra.create_proj_geom("parallel", 1.0, size, angles),
            astra.create_vol_geom(size),
        )
        projector_id = astra.create_projector(kernel, *geometry)
        self.matrix = astra.matrix.get(astra.projector.matrix(projector_id))
        self.size, dense = size, self.matrix.toarray()
        self.normal = dense.T @ dense
        self.column_sums = dense.sum(axis=0)
        self.sirt_normal = dense.T @ (dense / dense.sum(axis=1, keepdims=True))
        blocks = np.kron(np.eye(size // 2), [[1], [1]]) / np.sqrt(2)
        self.interpolation = np.kron(blocks, blocks)
        self.coarse = self.interpolation.T @ self.normal @ self.interpolation

    def sirt_modes(self):
        """Return the eigenvalues of SIRT's iteration matrix, rising, and their modes."""
        values, vectors = scipy.linalg.eigh(self.sirt_normal, np.diag(self.column_sums))
        return 1 - values[::-1], vectors.T[::-1].reshape(-1, self.size, self.size)

    def spectrum(self, name):
        """Return the sorted moduli of the eigenvalues of one preconditioned operator."""
        if name == "W^T W":
            return np.linalg.eigvalsh(self.normal)
        if name == "TG(1,1)":
            identity, p = np.eye(self.size**2), self.interpolation
            sirt = identity - self.sirt_normal / self.column_sums[:, None]
            correction = identity - p @ np.linalg.solve(self.coarse, p.T @ self.normal)
            product = identity - sirt @ correction @ sirt
        else:
            cycle = name.split(", ")[1]
            M = astra_wmg.WMG(self.matrix, cycle=cycle, levels=2, dims=(self.size, self.size))
            product = M.matmat(self.normal)
        return np.sort(np.abs(np.linalg.eigvals(product)))
