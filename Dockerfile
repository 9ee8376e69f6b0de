# Unbuilt: no container engine was at hand, so neither variant has been tried.
#   CUDA: docker build -t inp-lightning .     then docker run --gpus all inp-lightning +experiment=leam_stnp_lig trainer=gpu
#   CPU:  docker build -t inp-lightning --build-arg TORCH_INDEX=<PyTorch's index of CPU builds> .
# On Linux the default torch build brings its own CUDA libraries, and runs on a CPU too.
FROM python:3.11-slim

ARG TORCH_INDEX=
COPY constraints.txt /source/
RUN pip install --no-cache-dir ${TORCH_INDEX:+--index-url "$TORCH_INDEX"} "$(grep '^torch==' /source/constraints.txt)"

COPY pyproject.toml README.md LICENSE /source/
COPY conf /source/conf
COPY inp_lightning /source/inp_lightning
RUN pip install --no-cache-dir --constraint /source/constraints.txt /source

WORKDIR /runs
ENTRYPOINT ["python", "-m", "inp_lightning.train"]
CMD ["+experiment=leam_stnp_lig"]
