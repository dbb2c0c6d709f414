-- Run once, when the Compose stack's volume is new. The server needs no superuser.
\set password `printenv APP_PASSWORD`
CREATE ROLE app LOGIN PASSWORD :'password';
CREATE DATABASE app OWNER app;
