FROM python:3.13-slim

RUN apt-get update \
    && apt-get install -y --no-install-recommends postgresql-client \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home meterbook

COPY . /source
RUN pip install --no-cache-dir -c /source/requirements.txt '/source[parquet]' && rm -rf /source

USER meterbook
WORKDIR /home/meterbook
EXPOSE 8000
ENTRYPOINT ["meterbook"]
CMD ["web", "--host", "0.0.0.0"]
