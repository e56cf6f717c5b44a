ARG TAG=v0.11.0
FROM dolfinx/dolfinx:${TAG}

# The image finds DOLFINx through PYTHONPATH, so that is left as it is. It has Numba, SciPy,
# Matplotlib and gmsh.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
WORKDIR /contact
COPY . .
RUN python3 -m pip install --no-cache-dir . tqdm

CMD ["python3", "demos/hertz.py"]
