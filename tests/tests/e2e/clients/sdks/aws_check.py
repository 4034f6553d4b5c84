"""Signs each recorded request again with botocore, and prints the key of each that agrees."""

import json
import re
import sys

from botocore.auth import S3SigV4Auth, SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

secrets, requests = json.load(sys.stdin)
for sent in requests:
    headers = sent["headers"]
    pattern = r"Credential=(\w+)/\d+/(.+)/(.+)/aws4_request, ?SignedHeaders=(.+), ?Signature=(\w+)"
    key, region, service, names, signature = re.search(
        pattern, headers["authorization"]
    ).groups()
    signed = {name: headers[name] for name in names.split(";")}
    request = AWSRequest(sent["method"], sent["url"], signed, sent["body"].encode())
    request.context["timestamp"] = headers["x-amz-date"]
    kind = S3SigV4Auth if service == "s3" else SigV4Auth
    signer = kind(Credentials(key, secrets[key]), service, region)
    text = signer.string_to_sign(request, signer.canonical_request(request))
    assert signer.signature(text, request) == signature, sent["url"]
    print(service, key, signed.get("x-amz-security-token", "-"))
