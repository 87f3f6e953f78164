# Six separate MinIO servers for drills, on loopback only, with dummy keys. See docs/drills.md.
name: ecstore-drill

x-minio: &minio
  image: ${MINIO_IMAGE:-pgsty/silo:RELEASE.2026-09-16T00-00-00Z}
  command: [server, --quiet, /data]
  environment:
    MINIO_ROOT_USER: testkey
    MINIO_ROOT_PASSWORD: testsecret123
    MINIO_UPDATE: "off"
    MINIO_BROWSER: "off"
  restart: "no"  # a killed node stays down
  healthcheck:
    test:
      - CMD-SHELL
      # Some releases of the image have no curl.
      - >-
        if command -v curl; then curl -fsS http://127.0.0.1:9000/minio/health/live;
        else bash -c ': >/dev/tcp/127.0.0.1/9000'; fi
    interval: 2s
    timeout: 2s
    retries: 5
    start_period: 30s

services:
  minio0:
    <<: *minio
    ports: ["127.0.0.1:9010:9000"]
    volumes: ["data0:/data"]
  minio1:
    <<: *minio
    ports: ["127.0.0.1:9011:9000"]
    volumes: ["data1:/data"]
  minio2:
    <<: *minio
    ports: ["127.0.0.1:9012:9000"]
    volumes: ["data2:/data"]
  minio3:
    <<: *minio
    ports: ["127.0.0.1:9013:9000"]
    volumes: ["data3:/data"]
  minio4:
    <<: *minio
    ports: ["127.0.0.1:9014:9000"]
    volumes: ["data4:/data"]
  minio5:
    <<: *minio
    ports: ["127.0.0.1:9015:9000"]
    volumes: ["data5:/data"]

volumes:
  data0:
  data1:
  data2:
  data3:
  data4:
  data5:
