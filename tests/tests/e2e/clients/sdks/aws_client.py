"""Calls four services with boto3, holding nothing but placeholders."""

import os

import boto3

assert os.environ["AWS_SECRET_ACCESS_KEY"].startswith("openshell:resolve:env:")
session = boto3.Session(region_name="eu-west-1")
s3 = session.client("s3")
s3.put_object(Bucket="notes", Key="a folder/ü+x=1.txt", Body=b"x" * 100_000)
s3.list_objects_v2(Bucket="notes", Prefix="a folder/", MaxKeys=3)
session.client("dynamodb").list_tables()
session.client("lambda").list_tags(
    Resource="arn:aws:lambda:eu-west-1:123456789012:function:f"
)
session.client("s3tables").get_table_bucket(
    tableBucketARN="arn:aws:s3tables:eu-west-1:123456789012:bucket/notes"
)
