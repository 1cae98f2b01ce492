FROM dolfinx/dolfinx:v0.11.0

COPY . /opt/dolfinx_sos
RUN PIP_NO_CACHE_DIR=1 bash /opt/dolfinx_sos/docker/install.sh

# The demos write to output/ below this folder. Arguments name the ones to run.
WORKDIR /demos
ENTRYPOINT ["bash", "/opt/dolfinx_sos/scripts/demos.sh", "python3"]
