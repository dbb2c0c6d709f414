"""Usage: with_django.py URL create|memory|mixed

The project consists of Django's own auth application, with its models and migrations.
"""

import sys
from urllib.parse import urlsplit

import django
from django.apps import apps
from django.conf import settings
from django.core.management import call_command
from django.db import IntegrityError, transaction

url, part = urlsplit(sys.argv[1]), sys.argv[2]
settings.configure(
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth"],
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.postgresql",
            "HOST": url.hostname,
            "PORT": url.port,
            "USER": url.username,
            "NAME": url.path[1:],
        }
    },
)
django.setup()
User, Group = apps.get_model("auth.User"), apps.get_model("auth.Group")

if part == "create":
    call_command("migrate", verbosity=0)

for number in range(10):
    user = User.objects.create(username=f"{part}{number}")
    with transaction.atomic():
        User.objects.filter(pk=user.pk).update(email=f"{part}{number}@example.org")
    found = User.objects.get(username=user.username)
    assert found.email == f"{part}{number}@example.org"
    assert found.date_joined == user.date_joined

if part == "mixed":
    with transaction.atomic():
        user.groups.add(Group.objects.create(name="staff"))
        try:
            with transaction.atomic():
                User.objects.create(username="memory1")
            raise AssertionError("the duplicate was accepted")
        except IntegrityError:
            pass
    assert User.objects.get(groups__name="staff") == user
    # Migrations again, now on tables that memory holds.
    call_command("migrate", "auth", "0007", verbosity=0)
    call_command("migrate", verbosity=0)
    user.delete()
    assert User.objects.count() == 29
