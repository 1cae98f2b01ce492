services:
  demos:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    volumes:
      - ../output:/demos/output
      # Set MOSEK_LICENSE to the path of a mosek.lic to mount it. Without one, an empty file is.
      - ${MOSEK_LICENSE:-/dev/null}:/root/mosek/mosek.lic:ro
