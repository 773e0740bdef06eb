"""The Carousel lens in MUSE data: python docs/carousel.py FOLDER"""

import sys
from pathlib import Path

import xlenskin as xl

folder = Path(sys.argv[1])
cube = xl.open_cube(
    folder / "carousel_muse.fits",
    line="OII",
    redshift=1.4325,
    psf=folder / "carousel_psf.fits",
    resolving_power=3600,
).lenskin.subtract_continuum(exclude=(-350, 350), degree=0)

model = xl.Model(
    lens=xl.PowerLaw(slope=1.7),  # one source cannot settle the slope
    neighbour=xl.IsothermalSphere(x=3.64, y=2.84),  # the second-brightest galaxy in the core
    images=xl.ImagePositions(positions=[(0.9, -10.7), (15.1, -5.1), (7.3, 9.7), (-15.9, 5.7)]),
    lines="OII",
)
fit = cube.lenskin.fit(model)
fit.to_netcdf("carousel.nc")
print(fit.lenskin.summary())
print(cube.lenskin.derive(fit, lens_redshift=0.49).lenskin.summary())
print(cube.lenskin.check_disk(fit).lenskin.summary())
