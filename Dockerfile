FROM python:3.15-slim AS dependencies
# pymavlink has no wheel for Python 3.15. It builds from source without a compiler, in about a minute.
# The source is not part of this stage, so a change to it does not repeat that.
COPY pyproject.toml /tmp/
RUN python -c 'import sys, tomllib; project = tomllib.load(sys.stdin.buffer)["project"]; \
        print(*project["dependencies"], *project["optional-dependencies"]["notify"], sep="\n")' \
        </tmp/pyproject.toml >/tmp/requirements.txt \
    && python -m venv /opt/mavevents \
    && /opt/mavevents/bin/pip install --no-cache-dir --requirement /tmp/requirements.txt

FROM dependencies AS build
COPY pyproject.toml README.md LICENSE /source/
COPY shared /source/shared
COPY workers /source/workers
RUN /opt/mavevents/bin/pip wheel --no-cache-dir --no-deps --wheel-dir /dist /source

FROM python:3.15-slim
# The base image has no bytecode for the standard library, and our user cannot write it: each start would compile it.
RUN python -m compileall -q -x '/(site-packages|test|idlelib|tkinter|turtledemo)/' /usr/local/lib/python3.15 \
    && useradd --system --uid 10001 --create-home --groups dialout mavevents \
    && install -d -o mavevents -m 0700 /var/lib/mavevents
ENV PATH=/opt/mavevents/bin:$PATH PYTHONUNBUFFERED=1
COPY --from=dependencies /opt/mavevents /opt/mavevents
COPY --from=build /dist /tmp/dist
RUN pip install --no-cache-dir --no-deps /tmp/dist/*.whl
USER mavevents
EXPOSE 14540/udp 8080
CMD ["mavevents", "up"]
